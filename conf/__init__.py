"""Hydra configuration, installed as torchfactor.conf."""
