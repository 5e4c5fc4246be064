"""NPTFit's interface, as a translation onto nptf-rs: `from nptf_rs.compat import nptfit`."""

from . import create_mask, dnds_analysis, npll, nptfit, pll, psf_correction

__all__ = ["create_mask", "dnds_analysis", "npll", "nptfit", "pll", "psf_correction"]
