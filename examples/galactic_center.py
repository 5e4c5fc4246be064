"""Section IV of the NPTFit paper: its four figures and both ratios of evidences."""

import numpy as np
from common import arguments, fermi_maps

import nptf_rs as nptf
from nptf_rs import LogUniform, Uniform, masks, plots

given = arguments(__doc__, needs="fermi")
maps = fermi_maps(given.data_dir)
psf = nptf.psf.gaussian(0.1812, nside=128)
catalog = None if given.catalog is None else np.loadtxt(given.catalog)


def population(name: str, label: str) -> nptf.PointSources:
    return nptf.PointSources(
        maps[name],
        norm=LogUniform(1e-6, 10),
        indices=[Uniform(2.05, 30), Uniform(-2, 1.95)],
        breaks=[Uniform(0.05, 40)],
        units="counts",
        label=label,
    )


model = nptf.Model(
    dif=nptf.Poissonian(maps["dif"], 12.85),
    iso=nptf.Poissonian(maps["iso"], Uniform(0, 2)),
    gce=nptf.Poissonian(maps["gce"], Uniform(0, 2), label="GCE, smooth"),
    bub=nptf.Poissonian(maps["bub"], Uniform(0, 2)),
    gce_np=population("gce", "GCE sources"),
    dsk_np=population("dsk", "disk sources"),
)
region = masks.band(128, 2) | masks.outside_ring(128, outer=8 if given.quick else 30)

for name, mask in {"masked": region | (maps["pscmask"] > 0), "unmasked": region}.items():
    sky = nptf.Sky(maps["counts"], maps["exposure"], mask)
    likelihood = nptf.Likelihood(sky, model, psf, exposure_groups=1, smooth_shapes=False)
    posterior = nptf.sample(likelihood, given.out / name, exact=False, **given.scan)
    disk_only = likelihood.with_model(model.without("gce_np"))
    without = nptf.sample(disk_only, given.out / f"{name}_disk_only", exact=False, **given.scan)
    # Both models have sources, so this overstates the Bayes factor, and `compare` gives none.
    gain = (posterior.log_evidence - without.log_evidence) / np.log(10)
    print(f"Catalog sources {name}: the paper's ratio of evidences is 10^{gain:.2f}")
    print(posterior.background.verdict)

    plots.source_counts(posterior, catalog=catalog).figure.savefig(
        given.out / f"source_counts_{name}.pdf"
    )
    if name == "masked":
        plots.triangle(posterior).savefig(given.out / "triangle.pdf")
        plots.flux_fractions(posterior, ["gce_np", "gce"]).figure.savefig(
            given.out / "flux_fractions.pdf"
        )
