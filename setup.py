"""Installs the package and the `blr-keras` command."""

import re
from pathlib import Path

from setuptools import find_packages, setup

ROOT = Path(__file__).parent


def read(name: str) -> str:
    return (ROOT / name).read_text(encoding="utf-8")


def requirements(name: str) -> list[str]:
    return [line for line in read(name).splitlines() if line and not line.startswith("#")]


setup(
    name="blr-keras",
    version=re.findall(r'__version__ = "(.+)"', read("blr_keras/__init__.py"))[0],
    description="Fully reversible multilevel networks with symmetric block-low-rank layers",
    long_description=read("README.md"),
    long_description_content_type="text/markdown",
    python_requires=">=3.11,<3.15",  # TensorFlow has no later builds.
    classifiers=[
        "Development Status :: 4 - Beta",
        "Framework :: napari",
        "Intended Audience :: Developers",
        "Intended Audience :: Science/Research",
        "Operating System :: POSIX :: Linux",
        "Programming Language :: Python :: 3 :: Only",
        "Topic :: Scientific/Engineering :: Artificial Intelligence",
        "Topic :: Scientific/Engineering :: Image Processing",
        "Typing :: Typed",
    ],
    packages=find_packages(include=["blr_keras", "blr_keras.*"]),
    package_data={"blr_keras": ["py.typed", "saved/*.json", "viewer/napari.yaml"]},
    install_requires=requirements("requirements.txt"),
    extras_require={
        path.stem.removeprefix("requirements-"): requirements(path.name)
        for path in sorted(ROOT.glob("requirements-*.txt"))
    },
    entry_points={
        "console_scripts": ["blr-keras = blr_keras.cli.main:main"],
        "napari.manifest": ["blr-keras = blr_keras.viewer:napari.yaml"],
    },
)
