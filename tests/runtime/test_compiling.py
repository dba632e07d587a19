import os
import shutil
import subprocess
import sys
from pathlib import Path

import glmmsae as gs

FIT = (
    "import glmmsae as gs; "
    "print(gs.__file__, gs.fit('api00 ~ meals + (1|county)', gs.datasets.california_sample()).converged)"
)


def test_a_read_only_install_works_and_a_writable_one_compiles_once(tmp_path):
    shutil.copytree(Path(gs.__file__).parent, tmp_path / "glmmsae", ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the place of each cache folder blocks it even for root, whom permissions do not stop.
    blocks = [tmp_path / "home", *(folder.parent / "__pycache__" for folder in tmp_path.rglob("__init__.py"))]
    for block in blocks:
        block.touch()
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | {
        "HOME": str(blocks[0]),
        "XDG_CACHE_HOME": str(blocks[0]),
    }

    def compiles():
        done = subprocess.run(
            [sys.executable, "-c", FIT], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.stdout.split() == [str(tmp_path / "glmmsae" / "__init__.py"), "True"], done.stderr
        return "compiling" in done.stderr

    assert compiles()
    blocks[0].unlink()
    assert compiles() and not compiles()


def test_a_change_in_a_helper_is_compiled_into_the_kernels_of_other_files(tmp_path):
    shutil.copytree(Path(gs.__file__).parent, tmp_path / "glmmsae", ignore=shutil.ignore_patterns("__pycache__"))
    folder = tmp_path / "glmmsae" / "engines"
    (folder / "outer.py").write_text(
        "from glmmsae.runtime.jit import kernel\nfrom glmmsae.engines.inner import value\n"
        "@kernel\ndef answer():\n    return value()\n"
    )

    def run(value):
        source = f"from glmmsae.runtime.jit import helper\n@helper\ndef value():\n    return {value}\n"
        (folder / "inner.py").write_text(source)
        code = "from glmmsae.engines.outer import answer; print(answer())"
        done = subprocess.run([sys.executable, "-B", "-c", code], cwd=tmp_path, capture_output=True, text=True)
        return done.stdout.strip(), "compiling outer" in done.stderr

    assert [run(2.95), run(2.95), run(3.65)] == [("2.95", True), ("2.95", False), ("3.65", True)]
