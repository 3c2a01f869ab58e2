"""The translation of a gam object that R saved into the Python call that gives the same fit."""
