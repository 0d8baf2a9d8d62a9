from .loading import load_floor_plan as load_floor_plan
from .loading import load_mesh as load_mesh
from .loading import mesh_from_geo as mesh_from_geo
from .names import boundary_ids as boundary_ids
from .names import physical_names as physical_names
from .names import region_ids as region_ids
from .names import set_physical_names as set_physical_names
