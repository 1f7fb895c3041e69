"""Find the packages. pyproject.toml has all else, but its discovery cannot place conf/ inside the package."""

from setuptools import find_packages, setup

setup(packages=[*find_packages(include=["torchfactor", "torchfactor.*"]), "torchfactor.conf"])
