"""A write that does not fit fails its own file, by name, and the rest go on."""

import errno
import gc
import os
import resource
import signal
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
from command import levels

import gpu_tvden as tv
from gpu_tvden import io
from gpu_tvden.arrays import scratch
from gpu_tvden.cli import main
from gpu_tvden.io.deferred_errors import DeferredErrors


@contextmanager
def room_for(size):
    """The system then refuses to write beyond this place in any file, as a full disk would."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


SUFFIXES = [".npy", ".png", ".jpg", ".tif", ".nii", ".nii.gz", ".fits", ".h5", ".mrc", ".zarr"]


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("is_copied", [False, True])
def test_no_format_is_cut_short_in_silence(suffix, is_copied, capsys):
    np.save("a.npy", levels(48, 60))  # FITS then has no padding to write after its pixels
    source = "a.npy"
    if is_copied:
        source = f"copy{suffix}"
        assert main(["denoise", "a.npy", "-o", source, "-w", "0"]) == 0
    assert main(["denoise", source, "-o", f"whole{suffix}", "-w", "20"]) == 0
    size = max(path.stat().st_size for path in io.staging.files_of(Path(f"whole{suffix}")))
    for room in 0, size // 2, size - 1:
        with room_for(room):
            status = main(["denoise", source, "-o", f"out/b{suffix}", "-w", "20"])
        assert status == 1 and f"gpu-tvden: {source}: " in capsys.readouterr().err
        assert not list(Path("out").glob("*"))
    if suffix == ".mrc":
        gc.collect()  # mrcfile leaves open a file that it could not write


def test_hdf5_chunks_that_grow_beyond_the_disk(capsys):
    Path("in").mkdir(), np.save("in/z.npy", levels(9, 9))
    with h5py.File("in/a.h5", "w") as file:
        file.create_dataset(
            "x", data=np.float32(levels(8, 48, 48)), compression=1, chunks=(1, 48, 48)
        )
    with room_for(Path("in/a.h5").stat().st_size + 3000):
        assert main(["denoise", "in", "-o", "out", "-w", "3"]) == 1
    assert "a.h5 cannot be written" in capsys.readouterr().err and os.listdir("out") == ["z.npy"]


def test_what_does_not_reach_the_disk_can_be_read_back():
    with pytest.raises(OSError, match="too large"), DeferredErrors(Path("a"), "w+") as file:
        with room_for(4):
            file.write(b"abcdefgh")
        file.seek(6), file.write(b"XYZ"), file.seek(2)
        held = file.read(20)
    assert held == b"cdefXYZ"


def fill_the_disk(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "posix_fallocate", refuse)


@pytest.mark.parametrize("flags", [[], ["--nodata", "20"], ["-w", "shared", "--nodata", "20"]])
def test_a_temporary_file_that_does_not_fit(monkeypatch, capsys, flags):
    (
        Path("in").mkdir(),
        np.save("in/a.npy", levels(40, 64, 64)),
        np.save("in/z.npy", levels(2, 9, 9)),
    )
    fill_the_disk(monkeypatch)
    command = "denoise in -o out -w 20 --batch-axis 0 --memory 4M"
    assert main([*command.split(), *flags]) == 1
    assert "a.npy: a temporary file of" in capsys.readouterr().err and os.listdir("out") == [
        "z.npy"
    ]


def test_a_mapped_output_and_the_state_of_tiles_claim_their_room(monkeypatch, capsys):
    np.save("a.npy", levels(20, 21))
    fill_the_disk(monkeypatch)
    assert main(["denoise", "a.npy", "-o", "b.mrc", "-w", "20"]) == 1
    assert "No space left" in capsys.readouterr().err
    with pytest.raises(OSError, match="TMPDIR"):
        tv.denoise(levels(200, 200), 2000.0, memory=150e3)


def test_room_is_claimed_where_the_system_has_no_call_for_it(monkeypatch):
    monkeypatch.delattr(os, "posix_fallocate")
    with Path("a").open("w+b") as file:
        file.write(b"head")
        scratch.reserve(file, 1 << 16)
    assert Path("a").read_bytes() == b"head".ljust(1 << 16, b"\0")
    assert 512 * Path("a").stat().st_blocks >= 1 << 16


def test_a_report_that_does_not_fit_stops_nothing(capsys):
    Path("in").mkdir()
    for i in range(9):
        np.save(f"in/{i}.npy", levels(4, 5))
    with room_for(400):
        assert main(["denoise", "in", "-o", "out", "-w", "20", "--report", "r.jsonl"]) == 1
    assert len(os.listdir("out")) == 9 and "r.jsonl is incomplete" in capsys.readouterr().err
    assert Path("r.jsonl").read_text().endswith("}\n")
