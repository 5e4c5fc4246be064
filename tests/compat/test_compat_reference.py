"""`nptf_rs.compat` against NPTFit's own outputs and the paper's own code."""

import re
import shutil

import numpy as np
import pytest
from matplotlib import pyplot

import nptf_rs as nptf
import workloads
from nptf_rs.compat import create_mask, dnds_analysis, nptfit, psf_correction
from nptfit_workloads import configure
from workloads import PSF_TABLE

OUTPUTS = workloads.reference("nptfit_outputs")
pytestmark = pytest.mark.filterwarnings("ignore:.*mask it for a faster fit")


def configured(name, work_dir):
    return configure(
        nptfit, create_mask, workloads.reference("workloads"), name, workloads.FERMI, work_dir
    )


@pytest.mark.parametrize("name", workloads.WORKLOADS)
def test_workloads(name, shared, tmp_path):
    n = configured(name, tmp_path)
    points = [point for point in workloads.reference("fermi_log_like") if point["workload"] == name]
    assert [n.ll(point["theta"]) for point in points] == pytest.approx(
        [point["log_like"] for point in points], rel=1e-11
    )
    assert n.likelihood(points[0]["theta"]) == n.ll(points[0]["theta"])


@pytest.mark.parametrize("case", OUTPUTS["mask_pixels_kept"], ids=lambda case: "")
def test_masks(case):
    assert np.count_nonzero(~create_mask.make_mask_total(**case["arguments"])) == case["kept"]


@pytest.fixture
def work_dir(shared, tmp_path):
    return shutil.copytree(
        shared / "reference" / "nptfit_run", tmp_path / "work", copy_function=shutil.copyfile
    )


def test_a_scan_by_nptfit_gives_nptfits_outputs(work_dir):
    n = configured("galactic_center", work_dir)
    n.load_scan()
    scope = {"an": dnds_analysis.Analysis(n)}
    assert list(n.samples.shape) == OUTPUTS["samples.shape"]
    assert n.medians == pytest.approx(OUTPUTS["medians"], rel=1e-9)
    for call in (key for key in OUTPUTS if "(" in key):
        assert eval(f"an.{call}", scope) == pytest.approx(OUTPUTS[call], rel=1e-9)
    for call, expected in OUTPUTS["quantiles_16_50_84"].items():
        tolerance = 2e-3 if "intensity_arrays_non_poiss" in call else 1e-9
        np.testing.assert_allclose(
            np.quantile(eval(f"an.{call}", scope), [0.16, 0.5, 0.84]), expected, rtol=tolerance
        )
    assert n.s["modes"][0]["maximum"] == pytest.approx(n.bf["parameters"])
    with pytest.raises(nptf.InputError, match="'gce_np', 'dsk_np'"):
        scope["an"].plot_source_count_median("gce")
    with pytest.raises(nptf.InputError, match="11 parameters, but this model has 7"):
        configured("galactic_center_disk_only", work_dir).load_scan()


@pytest.mark.parametrize("name", [".txt", "stats.dat", "post_equal_weights.dat"])
def test_a_cut_off_or_missing_scan(name, work_dir):
    n, path = configured("galactic_center", work_dir), work_dir / "chains" / "GCE_Example" / name
    whole = path.read_bytes()
    at_a_line_end = whole.index(b"\n", len(whole) // 2) + 1
    for length in (0, len(whole) - 5, at_a_line_end):
        path.write_bytes(whole[:length])
        with pytest.raises(nptf.InputError, match="cut off"):
            n.load_scan()
    with pytest.raises(nptf.InputError, match="no finished scan"):
        n.load_scan("other")


def test_psf_table_agrees_with_nptfits_within_its_noise(tmp_path):
    table = psf_correction.PSFCorrection(tmp_path, psf_sigma_deg=0.1812)
    f, theirs = np.array(PSF_TABLE["f_ary"]), np.array(PSF_TABLE["df_rho_div_f_ary"])
    # NPTFit counted the pixels of 50,000 sources in each bin.
    noise = np.sqrt(theirs * f * 50_000 + 1) / (f * 50_000)
    assert np.array_equal(table.f_ary, f)
    assert np.all(np.abs(table.df_rho_div_f_ary - theirs) < 3 * noise)
    assert [path.name for path in tmp_path.iterdir()] == ["gauss_128_0.181_10_50000_1000_0.01.npy"]


def test_nptfits_psf_cache_loads(work_dir):
    table = psf_correction.PSFCorrection(work_dir / "psf_dir", psf_sigma_deg=0.1812)
    assert table.df_rho_div_f_ary.tolist() == PSF_TABLE["df_rho_div_f_ary"]


@pytest.mark.filterwarnings(
    "ignore::SyntaxWarning", "ignore::DeprecationWarning", "ignore::FutureWarning"
)
@pytest.mark.slow
def test_the_code_of_the_papers_section_iv(shared, tmp_path, monkeypatch):
    section = (
        (shared / "nptfit-paper.tex")
        .read_text(encoding="utf-8")
        .split(r"\label{NPTFit-example}")[1]
        .split(r"\section{")[0]
    )
    code = "\n".join(
        re.findall(r"\\begin\{lstlisting\}\n(.*?)\\end\{lstlisting\}", section, re.DOTALL)
    )
    code = (
        code.replace("from NPTFit", "from nptf_rs.compat")
        .replace("fermi_data/", f"{shared}/fermi/")
        .replace("14.67", "12.85")
    )
    code = re.sub(r"(plot_source_count_\w+|fraction_non_poiss)\('(gce|dsk)'", r"\1('\2_np'", code)
    monkeypatch.chdir(tmp_path)
    exec(code, scope := {})
    assert scope["an"].get_log_evidence()[0] == pytest.approx(-30958.49, abs=0.15)
    assert len(pyplot.gca().lines) >= 10
