"""Map files as users have them."""

import gzip
import pickle

import healpy
import numpy as np
import pytest
from astropy.io import fits

import nptf_rs as nptf
from nptf_rs import InputError, read_map

VALUES = np.arange(48) * 1.5
LINES = [repr(value) for value in VALUES.tolist()]


@pytest.mark.parametrize(
    ("name", "expected", "pixels"),
    [
        ("hpx_ccube_implicit", [1227, 1269, 1218, 1204], 3072),
        ("hpx_ccube_explicit", [33, 32, 26, 40], 91),
        ("hpx_ccube_sparse0", [33, 32, 26, 40], 91),
        ("hpx_cmap_explicit", [131], 91),
        ("wcs_ccube", [101, 107, 96, 86], 100),
    ],
)
def test_sample_files_give_their_counts(name, expected, pixels, shared):
    path = shared / "fits" / f"{name}.fits"
    for band, total in [*enumerate(expected), ("sum", sum(expected)), ([0], expected[0])]:
        sky = nptf.Sky(read_map(path, band=band), 1)
        assert (sky.counts[~sky.mask].sum(), sky.n_pixels) == (total, pixels)
    assert sky.nside == (None if name == "wcs_ccube" else 16)
    with pytest.raises(InputError, match="band"):
        read_map(path, band=4)


def test_sample_files_lie_where_their_headers_say(shared):
    explicit, sparse = (
        read_map(shared / "fits" / f"hpx_ccube_{kind}.fits", band=2)
        for kind in ("explicit", "sparse0")
    )
    np.testing.assert_array_equal(explicit, sparse)
    assert np.array_equal(
        np.isnan(explicit.values),
        nptf.masks.outside_ring(explicit, outer=20, lon=260.05167, lat=57.91528),
    )
    image = read_map(shared / "fits" / "wcs_ccube.fits", band=0)
    assert image.pixel_area == pytest.approx(np.radians(0.1) ** 2, rel=1e-3)
    # The image is centered on Draco, at Galactic (86.37°, 34.72°).
    assert np.argwhere(~nptf.masks.outside_ring(image, outer=0.1, lon=86.37, lat=34.72)).mean(
        axis=0
    ) == pytest.approx(4.5, abs=0.3)
    with pytest.raises(InputError, match="4 bands"):
        read_map(shared / "fits" / "wcs_ccube.fits")


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("nest", [False, True])
def test_healpy_files(nest, partial, suffix, tmp_path):
    ring = np.where(np.arange(3072) % 5, np.arange(3072.0), healpy.UNSEEN)
    stored = healpy.reorder(ring, r2n=True) if nest else ring
    healpy.write_map(
        path := tmp_path / f"map{suffix}",
        stored,
        nest=nest,
        partial=partial,
        dtype=np.float32,
        coord="G",
    )
    sky = nptf.Sky(read_map(path), 1)
    assert np.array_equal(sky.mask, ring < 0) and np.array_equal(
        sky.counts[~sky.mask], ring[ring >= 0]
    )
    nested = nptf.Sky(read_map(path), 1, nest=True)
    np.testing.assert_array_equal(nested.counts, healpy.reorder(np.array(sky.counts), r2n=True))


def test_columns(tmp_path):
    healpy.write_map(
        tmp_path / "two.fits", [VALUES, 2 * VALUES], column_names=["ONE", "TWO"], dtype=float
    )
    np.savez(tmp_path / "two.npz", one=VALUES, two=2 * VALUES)
    np.savetxt(tmp_path / "two.txt", np.c_[VALUES, 2 * VALUES], header="one two")
    for name in ("two.fits", "two.npz", "two.txt"):
        for column in ("two", 1):
            assert np.array_equal(read_map(tmp_path / name, column=column), 2 * VALUES)
        with pytest.raises(InputError, match=f"{name}.*2 columns"):
            read_map(tmp_path / name)


def test_numpy_files(tmp_path):
    np.save(tmp_path / "nested.npy", healpy.reorder(VALUES, r2n=True).astype(">f4"))
    np.save(tmp_path / "cube.npy", [VALUES, VALUES + 1])
    assert np.array_equal(read_map(tmp_path / "nested.npy", ordering="nested"), VALUES)
    assert np.array_equal(read_map(tmp_path / "cube.npy", band="sum"), 2 * VALUES + 1)
    np.save(tmp_path / "gaps.npy", [[healpy.UNSEEN, np.nan, *range(10)], np.ones(12)])
    assert (
        nptf.Sky(read_map(tmp_path / "gaps.npy", band="sum"), 1, np.arange(12) == 1).n_pixels == 10
    )
    np.save(tmp_path / "nan.npy", np.append(np.ones(11), np.nan))
    with pytest.raises(InputError, match=r"nan.npy.* is NaN"):
        nptf.Sky(read_map(tmp_path / "nan.npy"), 1)


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(LINES).encode(),
        ("\ufeff" + "\r\n".join(LINES) + "\r\n\r\n").encode(),
        ("\ufeff" + "\r\r\n".join(LINES)).encode("utf-8-sig"),
        "\r".join(LINES).encode("utf-16"),
        "\n".join(LINES).encode("utf-16-be"),
        gzip.compress("\n".join(LINES).encode()),
        " ".join(LINES).encode(),
        ("# Zähler\nA map of 2020\n\ncounts\n" + "\n".join(LINES)).encode("cp1252"),
        (
            "pixel,counts\n"
            + "\n".join(f'{i},"{line}",' for i, line in reversed(list(enumerate(LINES))))
        ).encode(),
        (
            "sep=;\nPixel;Counts\n"
            + "\n".join(f"{i};{line.replace('.', ',')}" for i, line in enumerate(LINES))
        ).encode(),
        "\n".join(f"  {value:.4E}  # a pixel".replace("E", "D") for value in VALUES).encode(),
    ],
    ids=lambda content: "",
)
def test_text_however_it_was_saved(content, tmp_path):
    (path := tmp_path / "карта.txt").write_bytes(content)
    assert np.array_equal(read_map(path), VALUES)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", b"1\n2\nx\n", "line 3: 'x' is not a number"),
        ("a.txt", b"1 2\n3\n", "line 2 has 1 columns"),
        ("a.txt", b"1,5\n2,5\n", "decimal mark"),
        ("a.txt", b"pix;v\n0;1,234\n1;5\n", "decimals or thousands"),
        ("a.txt", b'1\n""\n,\nNA\n3\n', "not a number"),
        ("a.txt", b"pixel,counts\n0,\n1,\n", "only in its column 'pixel'"),
        ("a.txt", b"", "it is empty"),
        ("a.npy", pickle.dumps([1]), "Pickles are never read"),
        ("a.npy", b"\x93NUMPY\x01", "cut off"),
        ("a.npz", b"PK\x03\x04 and no more", "damaged"),
        ("a.fits.gz", gzip.compress(b"SIMPLE  =" * 99, mtime=0)[:-9], "cut off"),
    ],
)
def test_bad_files(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_map(tmp_path / name)


def test_pickles_and_short_files_are_refused(tmp_path):
    np.savez(tmp_path / "objects.npz", values=np.array([{}]))
    healpy.write_map(tmp_path / "whole.fits", np.ones(3072), dtype=float)
    (tmp_path / "short.fits").write_bytes((tmp_path / "whole.fits").read_bytes()[:9000])
    for name, message in [
        ("objects.npz", "Object arrays cannot be loaded"),
        ("short.fits", "cut off"),
        ("missing.npy", "No such file"),
    ]:
        with pytest.raises(InputError, match=message):
            read_map(tmp_path / name)


def test_maps_that_do_not_fit_together_are_refused_with_both_names(tmp_path):
    def written(name, pixels, coord):
        healpy.write_map(tmp_path / name, np.ones(pixels), coord=coord, dtype=float)
        return read_map(tmp_path / name)

    def image(name, center):
        cards = {
            "CTYPE1": "GLON-TAN",
            "CTYPE2": "GLAT-TAN",
            "CDELT1": -0.1,
            "CDELT2": 0.1,
            "CRVAL1": center,
        }
        fits.writeto(tmp_path / name, np.ones((4, 4)), fits.Header(cards))
        return read_map(tmp_path / name)

    counts = written("counts.fits", 48, "G")
    for first, other in [
        (counts, written("other.fits", 48, "C")),
        (counts, written("finer.fits", 192, "G")),
        (image("a.fits", 0), image("b.fits", 1)),
    ]:
        both = rf"(?=.*{first.geometry.origin[-7:]})(?=.*{other.geometry.origin[-7:]})"
        with pytest.raises(InputError, match=both):
            nptf.Sky(first, other)
        with pytest.raises(InputError, match=both):
            nptf.Likelihood(nptf.Sky(first, 1), nptf.Model(flat=nptf.Poissonian(other)))
