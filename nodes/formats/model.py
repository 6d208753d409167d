"""The velocity model as a table of layers."""

from pathlib import Path

from nodes.formats.tables import Row, Table
from nodes.formats.writing import writing_table
from pipeline.earth.model import Layer, VelocityModel
from pipeline.errors import InputError

_DEFAULT = VelocityModel().layers[0]
_VP_VS = _DEFAULT.vp_km_s / _DEFAULT.vs_km_s
VP_KM_S = (0.05, 15.0)  # slower than loose soil; faster than the base of the mantle
_HIGHEST_KM = -15.0  # above any mountain
_CRUST_KM, _MANTLE_VP_KM_S = 80.0, 7.0  # below the thickest crust no rock is slower than this
_BASIN_KM, _BASEMENT_VP_KM_S = 15.0, 4.0  # nor than this below the deepest sediments
_EARTH_RADIUS_KM = 6371.0


def read_model(path: Path) -> VelocityModel:
    table = Table(path)
    table.require("top_km", "vp_km_s")
    layers: list[Layer] = []
    for row in table:
        layer = _layer(row)
        if layers:
            _check_order(row, layers[-1], layer)
        layers.append(layer)
    if not layers:
        raise InputError(f"{path}: the model has no layers")
    if min(layer.vp_gradient_per_s, layer.vs_gradient_per_s) < 0:
        raise row.error("the last layer has no bottom, so its gradient cannot be negative")
    return VelocityModel(tuple(layers))


def _layer(row: Row) -> Layer:
    top_km, vp = row.required_number("top_km"), row.required_number("vp_km_s")
    if not VP_KM_S[0] <= vp <= VP_KM_S[1]:
        hint = "; is it in m/s?" if vp > VP_KM_S[1] else ""
        raise row.error(f"vp_km_s is {vp:g}, but rock has {VP_KM_S[0]:g} to {VP_KM_S[1]:g} km/s{hint}")
    slowest = _MANTLE_VP_KM_S if top_km > _CRUST_KM else _BASEMENT_VP_KM_S if top_km > _BASIN_KM else 0
    if not _HIGHEST_KM <= top_km <= _EARTH_RADIUS_KM or vp < slowest:
        raise row.error(f"top_km is {top_km:g}, where no rock has a Vp of {vp:g} km/s; is it in metres?")
    vs = row.number("vs_km_s")
    if vs is None:
        vs = vp / (row.number("vp_vs", 1) or _VP_VS)
    if not 0 < vs < vp:
        raise row.error(f"vs_km_s is {vs:g}, but must be above 0 and below vp_km_s ({vp:g}), or empty")
    vp_gradient = row.number("vp_gradient_per_s") or 0.0
    vs_gradient = row.number("vs_gradient_per_s")
    return Layer(top_km, vp, vs, vp_gradient, vp_gradient * vs / vp if vs_gradient is None else vs_gradient)


def _check_order(row: Row, above: Layer, layer: Layer) -> None:
    thickness_km = layer.top_km - above.top_km
    if thickness_km <= 0:
        raise row.error(f"top_km is {layer.top_km:g} after {above.top_km:g}; layers go down, with depth positive")
    vp = above.vp_km_s + above.vp_gradient_per_s * thickness_km
    vs = above.vs_km_s + above.vs_gradient_per_s * thickness_km
    if not 0 < vs < vp <= VP_KM_S[1]:
        raise row.error(f"the gradients of the layer above give Vp {vp:g} and Vs {vs:g} km/s at this depth")


def write_model(model: VelocityModel, path: Path) -> None:
    columns = ["top_km", "vp_km_s", "vs_km_s"]
    if any(layer.vp_gradient_per_s or layer.vs_gradient_per_s for layer in model.layers):
        columns += ["vp_gradient_per_s", "vs_gradient_per_s"]
    with writing_table(path, columns) as write:
        for layer in model.layers:
            write([float(getattr(layer, name)) for name in columns])
