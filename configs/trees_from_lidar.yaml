# Several measures of single trees, modelled jointly from LiDAR (Babcock 2014, chapter 2).
# A template: copy it beside your data, and change the paths and column names.
name: trees_from_lidar
seed: 1

plots:                          # here each row is a measured tree
  path: measured_trees.csv
  id: tree
  x: easting
  y: northing
  crs: EPSG:26919
  radius: 5                     # LiDAR metrics come from the returns within 5 m of the stem

covariates:
  canopy: {kind: lidar, path: "tiles/*.laz", percentiles: [50, 95]}

models:
  spatial: &joint
    response: [height, dbh, crown_length, crown_radius]
    units: {height: m, dbh: cm, crown_length: m, crown_radius: m}
    transform: log
    predictors:                 # each response has its own
      height: [canopy_p50, canopy_p95]
      dbh: [canopy_p50, canopy_p95]
      crown_length: [canopy_p95]
      crown_radius: [canopy_p95]
  nonspatial:
    <<: *joint                  # the same keys, except for this one
    varying: []

validation: {folds: 5}

# There is no grid, so nothing is mapped. Predictions are made for the rest of the stem map.
points: {path: stem_map.csv, id: tree, x: easting, y: northing, crs: "EPSG:26919", radius: 5}
