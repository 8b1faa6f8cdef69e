# Plot biomass from LiDAR, comparing where coefficients vary in space (Babcock 2014, chapter 3).
# A template: copy it beside your data, and change the paths and column names.
name: biomass_from_lidar
seed: 1

plots:
  path: plots.shp
  id: plot
  radius: 10                    # LiDAR metrics come from the returns inside each plot's circle
  trees:                        # remove this if the plots already have a column of biomass
    path: trees.csv             # a row for each tree, with its plot's id under `plot`
    filter: status = live
    subplots: [{radius: 10}]    # the ground on which trees were tallied
    totals:
      agb: {column: biomass_kg, scale: 0.001}   # kg per tree to Mg/ha

grid:
  resolution: 18                # a cell of about a plot's area, so that their metrics compare
  boundary: boundary.shp

covariates:
  canopy:
    kind: lidar
    path: "tiles/*.laz"         # elevations; add `normalized: true` if they are heights
    pca: 2                      # two principal components; 0.8 keeps 80% of the variance instead

models:
  agb:
    response: agb
    units: Mg/ha
    transform: sqrt
    predictors: [canopy]
    candidates: true            # non-spatial, varying intercept, and each set of varying slopes

validation: {folds: 10}

maps:
  models: best
  extrapolation: blank          # no value where the canopy is unlike that of any plot

areas: {path: stands.gpkg, id: stand}
