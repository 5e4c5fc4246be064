"""NPTFit's PSF table: ρ(f) in equal bins, with its cache on disk."""

import io
import os
from pathlib import Path

import numpy as np
from scipy.special import bdtrc

from ..arguments.messages import warn
from ..arguments.values import Floats, number, whole_number
from ..errors import InputError
from ..psf.fractions import sample_fractions
from ..psf.profile import Profile
from ..psf.tables import PSF
from ..runtime.files import write_atomically
from ..runtime.launcher import launched_rank
from ..sky.geometry import Geometry


class PSFCorrection:
    """Sets `f_ary` and `df_rho_div_f_ary`.

    The table is the mean of NPTFit's Monte Carlo, computed without noise. So `n_psf` and
    `psf_samples` only name the cache. For another PSF than a Gaussian, pass `delay_compute=True`,
    set `psf_r_func` and `sample_psf_max` (in radians) and `psf_tag`, and call
    `make_or_load_psf_corr`.
    """

    def __init__(
        self,
        psf_dir: str | os.PathLike[str] | None = None,
        num_f_bins: int = 10,
        n_psf: int = 50000,
        n_pts_per_psf: int = 1000,
        f_trunc: float = 0.01,
        nside: int = 128,
        psf_sigma_deg: float | None = None,
        delay_compute: bool = False,
        healpix_map: bool = True,
        pixarea: float | None = None,
        gridsize: int | None = None,
    ) -> None:
        if psf_sigma_deg is None and not delay_compute:
            raise InputError("give psf_sigma_deg, or delay_compute=True to set another PSF")
        if not healpix_map and (pixarea is None or gridsize is None):
            raise InputError("a map that is not HEALPix needs pixarea and gridsize")
        self.psf_dir = os.path.join(Path.cwd() / "psf_dir" if psf_dir is None else psf_dir, "")
        self.num_f_bins, self.n_psf, self.n_pts_per_psf = num_f_bins, n_psf, n_pts_per_psf
        self.f_trunc, self.nside = f_trunc, nside
        self.healpix_map, self.pixarea, self.gridsize = healpix_map, pixarea, gridsize

        degrees = 0.1812 if psf_sigma_deg is None else psf_sigma_deg
        sigma = np.radians(number(degrees, "psf_sigma_deg", positive=True, unit="deg"))
        self.psf_r_func = lambda r: np.exp(-0.5 * (r / sigma) ** 2)
        self.sample_psf_max, self.psf_samples = 5 * sigma, 10000
        pixels = (
            nside
            if healpix_map
            else np.round(
                number(pixarea, "pixarea", positive=True, unit="sr") * np.degrees(1) ** 2, 3
            )
        )
        parts = ["gauss", pixels, np.round(degrees, 3), num_f_bins, n_psf, n_pts_per_psf, f_trunc]
        self.psf_tag = "_".join(map(str, parts))
        if not delay_compute:
            self.make_or_load_psf_corr()

    def make_or_load_psf_corr(self) -> None:
        path = Path(self.psf_dir).expanduser() / f"{self.psf_tag}.npy"
        self.psf_corr_file = str(path)
        if path.exists():
            if launched_rank() == 0:
                print("Reading the PSF table", path)
        else:
            # Ranks that start together compute the same table, and each write is whole.
            np.save(buffer := io.BytesIO(), table := self._compute())
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                write_atomically(path, buffer.getvalue())
            except OSError as error:
                warn(f"the PSF table cannot be cached in {path.parent}: {error.strerror}")
                self.f_ary, self.df_rho_div_f_ary = table
                return
        try:
            self.f_ary, self.df_rho_div_f_ary = np.load(path, allow_pickle=False)
            PSF(self.f_ary, self.df_rho_div_f_ary)
        except (OSError, ValueError, TypeError, EOFError):
            raise InputError(
                f"{path} is not a whole PSF table: delete it to compute it again"
            ) from None

    def _compute(self) -> Floats:
        bins = whole_number(self.num_f_bins, "num_f_bins", 1, 10_000)
        photons = whole_number(self.n_pts_per_psf, "n_pts_per_psf", 1, 10_000_000)
        profile = Profile.of(
            self.psf_r_func,
            number(self.sample_psf_max, "sample_psf_max", positive=True),
            self.healpix_map,
        )
        if self.healpix_map:
            side = np.sqrt(Geometry.healpix(self.nside).pixel_area or 0.0)
            fractions, shares = sample_fractions(profile, int(self.nside), side)
        else:
            grid = whole_number(self.gridsize, "gridsize", 1)
            fractions, shares = sample_fractions(profile, None, np.sqrt(self.pixarea or 0.0), grid)

        # Like fractions are merged, which leaves few binomial distributions to sum.
        group = np.unique(
            np.round(3000 * np.sqrt(fractions) + 20 * np.log(fractions)), return_inverse=True
        )[1]
        pixels = np.bincount(group, shares / fractions)
        used = pixels > 0
        typical = np.bincount(group, shares)[used] / pixels[used]
        # NPTFit counts photons, so it sees each f with binomial noise, which moves the bins' edges.
        edges = np.linspace(0, 1, bins + 1)
        lowest = np.maximum(edges[:-1], number(self.f_trunc, "f_trunc"))
        first = np.maximum(np.searchsorted(np.arange(photons + 1) / photons, lowest), 1)
        reaching = np.sum(
            bdtrc(np.minimum(first - 1, photons)[:, None], photons, np.minimum(typical, 1))
            * pixels[used],
            axis=1,
        )
        density = np.maximum(reaching - np.append(reaching[1:], 0), 0)
        # Past the edge of the profile's reach, only the far tail of that noise is left.
        density[density < 1e-9] = 0
        if not density.any():
            raise InputError(f"no pixel gets a flux fraction of f_trunc = {self.f_trunc}: lower it")
        centers = (edges[:-1] + edges[1:]) / 2
        return np.array([centers, density / centers / np.sum(centers * density)])
