"""Small GeoJSON plans, written from WKT."""

import json

import shapely


def feature(wkt, name=None, **properties):
    geometry = shapely.geometry.mapping(shapely.from_wkt(wkt) if isinstance(wkt, str) else wkt)
    return {"type": "Feature", "properties": {"name": name, **properties}, "geometry": geometry}


def collection(*features, **members):
    document = {"type": "FeatureCollection", "features": features, **members}
    return json.dumps(document, ensure_ascii=False, indent=1)
