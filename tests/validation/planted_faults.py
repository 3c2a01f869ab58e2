"""Faults in the native engine, which crosscheck must never explain away."""

from spplus.native import engine as native
from spplus.native.engine import NativeEngine


def plant_in_smooths(monkeypatch, change):
    build = native.built
    monkeypatch.setattr(native, "built", lambda *a, **k: tuple(map(change, build(*a, **k))))


def plant_wrong_basis(monkeypatch):
    """The radial function r^2.02 log(r), in place of r^2 log(r)."""
    from spplus.smooths.thin_plate import ThinPlateKernel

    right = ThinPlateKernel.__call__
    monkeypatch.setattr(ThinPlateKernel, "__call__", lambda self, r2: right(self, r2**1.01))


def plant_search_result(monkeypatch, change):
    """The model's search ends at `change(sp)`, and claims to have found it."""
    regress = NativeEngine._regress

    def misled(*arguments, **keywords):
        found = regress(*arguments, **keywords)
        moved = found.refit({label: change(found.sp[label]) for label in found.estimated_sp})
        moved.estimated_sp = found.estimated_sp
        return moved

    monkeypatch.setattr(NativeEngine, "_regress", misled)
