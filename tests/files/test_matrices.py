import gzip

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
import torch

from torchpod.files.matrices import read_matrix

A = np.array([[2.0, -1, 0], [0.5, 3, 0], [0, 7, 1e-20]])
BANNER = "%%MatrixMarket matrix coordinate real "


def dense(path, **options):
    with torch.device("meta"):
        matrix = read_matrix(path, **options)
    assert (matrix.layout, matrix.dtype, matrix.device.type) == (torch.sparse_csr, torch.float64, "cpu")
    return matrix.to_dense().numpy()


@pytest.mark.parametrize("matrix", [A, A[:2], A + A.T, A - A.T])
@pytest.mark.parametrize("layout", [np.array, sp.coo_array])
def test_matrix_market_in_every_layout_and_encoding(tmp_path, matrix, layout):
    path = tmp_path / "rigidité 1.mtx"
    scipy.io.mmwrite(tmp_path / "a.mtx", layout(matrix))
    text = (tmp_path / "a.mtx").read_text().replace("\n", "\r\n\r\n")
    for data in (text.encode("utf-8-sig"), text.encode("utf-16"), gzip.compress(text.encode())):
        path.write_bytes(data)
        assert np.array_equal(dense(path), matrix)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BANNER + "general\n2 2 1\n1 1 1,5", "line 3.*decimal points"),
        (BANNER + "general\n2 2 2\n1 1 1", "announces 2 entries but has 1"),
        (BANNER + "general\n2 2 1\n0 1 1", "from 1"),
        (BANNER + "general\n2 2 1\n1 1 nan", "NaN"),
        (BANNER + "symmetric\n2 2 2\n2 1 1\n1 2 1", "both triangles"),
        (BANNER.replace("real", "complex") + "general\n1 1 1\n1 1 1 1", "complex"),
        ("1 1 1", "MatrixMarket"),
    ],
)
def test_faulty_matrix_market(tmp_path, text, cause):
    (tmp_path / "a.mtx").write_text(text)
    with pytest.raises(ValueError, match=f"a.mtx.*{cause}"):
        read_matrix(tmp_path / "a.mtx")


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.dia_array, sp.bsr_array])
def test_scipy_files(tmp_path, layout):
    sp.save_npz(tmp_path / "a.npz", layout(A))
    assert np.array_equal(dense(tmp_path / "a.npz"), A)


def test_the_one_array_that_is_no_vector_is_found(tmp_path):
    np.save(tmp_path / "a.npy", A.astype(">f8"))
    np.savez(tmp_path / "a.npz", K=A, b=np.ones(3))
    scipy.io.savemat(tmp_path / "a.mat", {"model": {"K": sp.csc_array(A)}, "b": np.ones(3), "note": "text"})
    for name in ("a.npy", "a.npz", "a.mat"):
        assert np.array_equal(dense(tmp_path / name), A)


def test_mat_73_sparse_and_dense(tmp_path):
    path, sparse = tmp_path / "a.mat", sp.csc_array(A[:2])
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("mass").attrs["MATLAB_sparse"] = 2
        file["mass"].update(data=sparse.data, ir=sparse.indices.astype("u8"), jc=sparse.indptr.astype("u8"))
        file["full"] = A.T
    path.write_bytes(b"MATLAB 7.3" + path.read_bytes()[10:])
    assert np.array_equal(dense(path, variable="mass"), A[:2])
    assert np.array_equal(dense(path, variable="full"), A)
    with pytest.raises(ValueError, match="'full'.*'mass'.*variable="):
        read_matrix(path)
    with pytest.raises(ValueError, match="Did you mean 'mass'"):
        read_matrix(path, variable="mas")


@pytest.mark.parametrize(("array", "cause"), [(A * 1j, "complex"), (A[0], "shape"), (A + np.inf, "infinite")])
def test_arrays_that_are_no_real_matrix(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=cause):
        read_matrix(tmp_path / "a.npy")


def test_real_files(samples):
    folder = samples / "matrices"
    mass, minus_stiffness = (dense(folder / "Rail371.mat", variable=name) for name in "EA")
    assert scipy.linalg.eigvalsh(-minus_stiffness, mass)[0] == pytest.approx(1.7959645e-05)
    lund = [dense(folder / name) for name in ("LUNDA.mtx", "lund_b.mtx")]
    assert [np.count_nonzero(matrix) for matrix in lund] == [2449, 2441]
    assert scipy.linalg.eigvalsh(*lund)[0] == pytest.approx(208.23665)
    assert dense(folder / "tiny_system_with_x0.mat").sum(1).tolist() == [3, 4, 4, 3]
    assert dense(folder / "tiny_system_with_x0.mat", variable="b").shape == (4, 1)
