"""Install the package in three ways, as a new user would, and run the README's examples in each.

`make install-test` runs this. It builds the committed tree twice, so the suite leaves it out.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from support import ROOT, code_blocks


def run(*command, cwd, **environment):
    subprocess.run(command, cwd=cwd, env={**os.environ, **environment}, check=True)


def try_out(name, requirement, backend, scratch, **environment):
    print(f"\n== {name}", flush=True)
    folder = scratch / name
    venv.create(folder / "env", with_pip=True)
    scripts = folder / "env" / "bin"
    run(scripts / "pip", "install", "-q", "--no-cache-dir", requirement, cwd=folder, **environment)
    check = f"""
import importlib.resources, numpy, PIL.Image, gpu_tvden as tv
from gpu_tvden.backends.cuda import kernels
assert tv.solve([0.0, 1.0], tv.TV(0.1)).backend == "{backend}"
assert (importlib.resources.files(tv) / "py.typed").is_file() and kernels.every_kernel()
assert "site-packages" in str(kernels.source_folder())
pixels = numpy.random.default_rng(0).integers(0, 99, (40, 50), numpy.uint8)
PIL.Image.fromarray(pixels).save("noisy.png")
"""
    readme = ROOT / "README.md"
    for code in check, "\n".join(code_blocks(readme, "python")):
        run(scripts / "python", "-c", code, cwd=folder)
    for line in "\n".join(code_blocks(readme, "sh")).splitlines():
        if line.startswith("gpu-tvden"):
            run("sh", "-c", line, cwd=folder, PATH=f"{scripts}:{os.environ['PATH']}")


def main():
    with tempfile.TemporaryDirectory() as name:
        scratch, url = Path(name), f"git+file://{ROOT}"
        try_out("no-compiler", url, "numpy", scratch, CC="/missing/cc", CXX="/missing/c++")
        # With no flags, `build` makes the sdist and then the wheel from it.
        run(sys.executable, "-m", "build", "--outdir", scratch / "dist", cwd=ROOT)
        try_out("wheel", next((scratch / "dist").glob("*.whl")), "cpu", scratch)
        try_out("git", url, "cpu", scratch)
    print("\nAll three installations work.")


if __name__ == "__main__":
    main()
