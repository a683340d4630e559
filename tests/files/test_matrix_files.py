"""Every matrix format gives the planted matrix, and a damaged file gives its cause."""

import gzip

import h5py
import numpy as np
import pytest
from scipy import io, sparse

from rbcli.errors import InputError
from rbcli.files.matrices import as_matrix, as_vector, read_array


def read_matrix(path, variable=None):
    return as_matrix(path, read_array(path, variable))


def read_vector(path, variable=None):
    return as_vector(path, read_array(path, variable, wants_vector=True))


GENERAL = np.array([[4.0, 1 / 3, 0], [0, 5, -2], [7, 0, 1 / 7]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def save_v73(path, **arrays):
    """The layout of MATLAB's `save -v7.3`."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            values = array.tocsc().data if sparse.issparse(array) else array.T
            if np.iscomplexobj(values):
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            if sparse.issparse(array):
                node = file.create_group(name)
                node.attrs["MATLAB_sparse"] = np.uint64(array.shape[0])
                node["jc"] = array.tocsc().indptr.astype(np.uint64)
                if array.nnz:
                    node["data"], node["ir"] = values, array.tocsc().indices.astype(np.uint64)
            else:
                node = file.create_dataset(name, data=values)
            node.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_gzipped(path, array):
    io.mmwrite(plain := path.with_suffix(""), sparse.coo_matrix(array))
    path.write_bytes(gzip.compress(plain.read_bytes()))


WRITERS = {
    "sparse.mtx": lambda path, a: io.mmwrite(path, sparse.coo_matrix(a)),
    "dense.mtx": io.mmwrite,
    "sparse.mtx.gz": save_gzipped,
    "csc.npz": lambda path, a: sparse.save_npz(path, sparse.csc_matrix(a)),
    "coo.npz": lambda path, a: sparse.save_npz(path, sparse.coo_array(a)),
    "dense.npz": np.savez,
    "dense.npy": np.save,
    "sparse.mat": lambda path, a: io.savemat(path, {"K": sparse.csc_matrix(a), "note": "text"}),
    "dense.mat": lambda path, a: io.savemat(path, {"K": a}, do_compression=True),
    "sparse73.mat": lambda path, a: save_v73(path, K=sparse.csc_matrix(a)),
    "dense73.mat": lambda path, a: save_v73(path, K=a),
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    def save(array):
        WRITERS[request.param](tmp_path / request.param, array)
        return tmp_path / request.param

    return save


def test_matrices_and_vectors_come_back(saved):
    for planted in (GENERAL, GENERAL + GENERAL.T, GENERAL - GENERAL.T, 0 * GENERAL):
        matrix = read_matrix(saved(planted))
        assert isinstance(matrix, sparse.csr_matrix) and matrix.dtype == np.float64
        assert matrix.toarray().tolist() == planted.tolist()
    for planted in (GENERAL[:1], GENERAL[:, :1], np.array([[1, 0, 2]])):
        vector = read_vector(saved(planted))
        assert vector.dtype == np.float64 and vector.tolist() == planted.ravel().tolist()


def test_unusable_content_is_refused(saved):
    spoilt = GENERAL.copy()
    spoilt[1, 2] = np.nan
    for read, planted, cause in [
        (read_matrix, GENERAL * 1j, "is complex"),
        (read_matrix, GENERAL[:2], "not a square"),
        (read_matrix, spoilt, "row 2, column 3 .* not a finite"),
        (read_vector, spoilt[1:2], "entry 3 .* not a finite"),
        (read_vector, GENERAL, "not a vector"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(saved(planted))
    with pytest.raises(InputError, match="'absent'"):
        read_matrix(saved(GENERAL), "absent")


@pytest.mark.parametrize("share", [0, 0.1, 0.4, 0.6])
def test_a_truncated_file_is_refused(saved, share):
    path = saved(GENERAL)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=path.name):
        read_matrix(path)


@pytest.mark.parametrize(
    ("name", "save"),
    [("a.npz", np.savez), ("a.mat", lambda path, **a: io.savemat(path, a)), ("a.mat", save_v73)],
)
def test_variable_picks_among_several(tmp_path, name, save):
    save(path := tmp_path / name, K=GENERAL, f=GENERAL[:1])
    assert read_vector(path, "f").tolist() == GENERAL[0].tolist()
    with pytest.raises(InputError, match=r'choose from K, f\.\n.*variable = "K"'):
        read_matrix(path)


def test_matrix_market_as_other_programs_write_it(tmp_path):
    text = BANNER.replace("general", "Symmetric") + "% K\n\n 2 2 3\n1 1 1.5D+03\n1\t2 1\n1 2 2"
    (path := tmp_path / "K.txt").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert read_matrix(path).toarray().tolist() == [[1500, 3], [3, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BANNER + "2 2 2\n1 1 1\n2 2 1,5\n", "line 4: '2 2 1,5' is not"),
        (BANNER + "2 2 1\n0 1 1\n", r"index \(0, 1\)"),
        (BANNER + "2 2 1\n1 3 1\n", r"index \(1, 3\)"),
        (BANNER + "2 2 99999999999999\n1 1 1\n", "but has 1"),
        (BANNER + "99999999999 99999999999 1\n1 1 1\n", "the limit is"),
        (BANNER + "2 2 2\n1 1 1.2345678e-05\n2 2 1.234", "truncated in its last value"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "both sides"),
        (BANNER.replace("real", "pattern") + "2 2 1\n1 1\n", "without values"),
        ("one 1 1.0\n", "not a Matrix Market"),
    ],
)
def test_bad_matrix_market(tmp_path, text, cause):
    (path := tmp_path / "K.mtx").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_matrix(path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"indices": [0, 9]}, "out of range"),
        ({"indptr": [0, 9, 0]}, "out of range"),
        ({"shape": [2, 10**12]}, "the limit is"),
        ({"data": np.array([1, None])}, "pickled"),
    ],
)
def test_bad_npz(tmp_path, change, cause):
    sound = {"format": "csr", "shape": [2, 2], "data": [1.0, 2], "indices": [0, 1]}
    np.savez(path := tmp_path / "K.npz", **(sound | {"indptr": [0, 1, 2]} | change))
    with pytest.raises(InputError, match=cause):
        read_matrix(path)


def test_v73_follows_no_link_and_trusts_no_size(tmp_path):
    save_v73(other := tmp_path / "other.mat", K=GENERAL)
    save_v73(path := tmp_path / "K.mat")
    with h5py.File(path, "r+") as file:
        file["linked"] = h5py.ExternalLink(str(other), "K")
        huge = file.create_dataset("huge", (10**6, 10**6), float, chunks=(8, 8))
        huge.attrs["MATLAB_class"] = np.bytes_("double")
    with pytest.raises(InputError, match="no numeric array 'linked'"):
        read_matrix(path, "linked")
    with pytest.raises(InputError, match="the limit is"):
        read_matrix(path, "huge")
