"""An ordinary template fit of the Galactic Center, without sources."""

from common import arguments, fermi_maps

import nptf_rs as nptf
from nptf_rs import Uniform, masks

given = arguments(__doc__, needs="fermi")
maps = fermi_maps(given.data_dir)
mask = masks.band(128, 2) | masks.outside_ring(128, outer=30) | (maps["pscmask"] > 0)
highest = {"dif": 30, "iso": 2, "bub": 2, "gce": 2}
model = nptf.Model(
    {name: nptf.Poissonian(maps[name], Uniform(0, top)) for name, top in highest.items()}
)
likelihood = nptf.Likelihood(nptf.Sky(maps["counts"], maps["exposure"], mask), model)
print(nptf.sample(likelihood, given.out / "poissonian", **given.scan).summary())
