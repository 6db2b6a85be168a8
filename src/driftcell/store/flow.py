"""The flow through the pores as datasets of fields.h5. See `StoredFlow`, which reads them."""

from __future__ import annotations

from functools import partial

import numpy as np

from driftcell.flow.flow import Flow
from driftcell.parallel.ordering import Ordering
from driftcell.results.layout import FLOW_CELLS, flow_dataset
from driftcell.store.hdf5 import Dataset
from driftcell.store.scan import block_datasets


def flow_datasets(flow: Flow) -> dict[str, Dataset]:
    """Collective. Only the cells with fluid have rows."""
    grid = flow.grid
    on_cells = block_datasets(grid.subdomain, grid.is_node.shape, grid.subdomain.grid.shape)
    rows = Ordering(grid.vertex_ids(), grid.total, grid.comm)
    return {FLOW_CELLS: on_cells(np.uint8, lambda: grid.is_node)} | {
        flow_dataset(axis): Dataset(
            rows, (grid.dimension + 1,), grid.stored_type(values), partial(grid.stored_form, values)
        )
        for axis, values in flow.values.items()
    }
