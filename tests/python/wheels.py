"""An environment that needs a package which no image has."""

import zipfile

from conftest import ROOT


def write_wheel(folder):
    files = {
        "oven_walls.py": "LEAK = 10.0\n",
        "oven_walls-1.dist-info/METADATA": "Metadata-Version: 2.1\nName: oven-walls\nVersion: 1\n"
        "Requires-Dist: numpy\n",
        "oven_walls-1.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "oven_walls-1.dist-info/RECORD": "",
    }
    path = folder / "oven_walls-1-py3-none-any.whl"
    with zipfile.ZipFile(path, "w") as wheel:
        for name, text in files.items():
            wheel.writestr(name, text)
    return path


def write_oven(folder, links):
    """The example's oven, with a requirement that pip finds at `links`."""
    source = (ROOT / "examples/own_env/oven.py").read_text()
    needy = source.replace("import gymnasium\n", "import gymnasium\nimport oven_walls\n")
    (folder / "oven.py").write_text(needy.replace("float = 8.0", "float = oven_walls.LEAK"))
    (folder / "requirements.txt").write_text(f"--no-index\n{links}\noven-walls\n")
