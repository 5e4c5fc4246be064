import gc
import os
import shutil

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import mirror
import nptf_rs as nptf
import workloads
from nptf_rs import _core
from nptf_rs.inference.multinest import sampler as multinest
from support import QUICK, TRUTH, toy_likelihood

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("long", settings.get_profile("seeded"), max_examples=1000)
settings.load_profile("seeded")


def missing(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def pytest_collection_finish():
    # The collector would otherwise walk every imported library again and again.
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_runtest_setup(item):
    if item.get_closest_marker("multinest") and not multinest.is_available():
        missing("no MultiNest library: install micromamba, and then run `make multinest`")


@pytest.fixture(scope="session")
def shared():
    """The folder of Fermi maps and reference files, which is not part of the repository."""
    if not workloads.FERMI.is_dir():
        missing(f"{workloads.SHARED} is missing")
    return workloads.SHARED


@pytest.fixture
def mirrored(shared, tmp_path_factory, monkeypatch):
    """Examples are fetched from a server on loopback, into an empty cache."""
    with mirror.serving(mirror.published_files(shared)) as (address, _):
        for name, value in mirror.variables(address, tmp_path_factory.mktemp("cache")).items():
            monkeypatch.setenv(name, value)
        yield


@pytest.fixture(params=_core.instruction_sets())
def every_instruction_set(request, monkeypatch):
    monkeypatch.setenv("NPTF_RS_INSTRUCTIONS", request.param)


@pytest.fixture(scope="session")
def browser():
    from selenium import webdriver

    if not (driver := shutil.which("chromedriver")):
        missing("no browser: install Debian's chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    for flag in ("headless=new", "no-sandbox", "disable-background-networking", "hide-scrollbars"):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


@pytest.fixture(scope="session")
def toy_run(tmp_path_factory):
    """A finished scan of a simulated sky, and its folder."""
    folder = tmp_path_factory.mktemp("run") / "toy [1]*"
    return nptf.sample(toy_likelihood(TRUTH), folder, seed=1, **QUICK), folder


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
