"""What a saved result leaves out, since its owner may pass it on."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spplus.formula.arguments import RowValues
from spplus.formula.design import Design, Predictors
from spplus.formula.fitted_rows import of_fitted_rows, values_of_fitted_rows
from spplus.formula.recipe import area_variables
from spplus.request.map_columns import columns_of_shapes
from spplus.results.labels import Unlabelled, digest_of, is_default
from spplus.tables.polygons import are_polygons


def needed_part(value: Any, keeps_labels: bool) -> Any:
    """Return an object of a result without the data that a saved file does not need.

    Unfitted rows and needless shapes are dropped, and so are the rows' labels unless `keeps_labels`
    is true.
    """
    if isinstance(value, Design):
        shapes, rest = _needed_shapes(design := of_fitted_rows(value))
        return replace(design, geometry=shapes, shapes_without_data=rest)
    if isinstance(value, RowValues):
        return values_of_fitted_rows(value)
    if isinstance(value, Predictors):
        if keeps_labels or is_default(value.index):
            return replace(value, index=_with_used_labels(value.index))
        digest = value.order_digest or digest_of(value.index)
        return replace(value, index=Unlabelled(len(value.index)), order_digest=digest)
    return value


def _with_used_labels(index: pd.Index) -> pd.Index:
    """Return the index without the levels and categories that no row uses."""
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()
        return index.set_levels([_with_used_labels(level) for level in index.levels])
    return index.remove_unused_categories() if isinstance(index, pd.CategoricalIndex) else index


def _needed_shapes(design: Design) -> tuple[Any, Any]:
    """Return the shapes of the fitted rows, and the shapes of the map's other areas.

    Either is None if it is not needed. If the model reads only coordinate columns, points made from
    those columns take the place of the exact shapes.
    """
    if (shapes := design.geometry) is None:
        return None, None
    shapes, rest = shapes.reset_index(drop=True), design.shapes_without_data
    variables = design.predictors.variables
    areas = [variables[label] for label in area_variables(design.formula.all_smooths)]
    if areas and are_polygons(shapes) and _is_one_for_each(shapes, areas[0]):
        return shapes, None if rest is None else rest.reset_index(drop=True)
    if design.recipe.schema.reference_systems:
        return shapes, None
    table = design.predictors.table
    for pair in columns_of_shapes(design):
        if pair.x and pair.y:
            x, y = (table[name] * pair.unit for name in (pair.x, pair.y))
            return type(shapes).from_xy(x, y, crs=pair.crs), None
    return None, None


def _is_one_for_each(shapes: Any, areas: Any) -> bool:
    """Return True if all the rows of each area have the same polygon, judged by its bounds.

    The polygons are then the areas, and not the plots of land of single rows.
    """
    marks = pd.DataFrame(np.asarray(shapes.bounds)).assign(area=areas.codes)
    return not marks.drop_duplicates()["area"].duplicated().any()
