# Prediction between the plots of a regular survey grid, by classical methods (Lin 2003).
# A template: copy it beside your data, and change the paths and column names.
name: small_areas
seed: 1

plots:
  path: plots.xlsx
  id: plot
  x: easting
  y: northing
  crs: EPSG:26910
  trees:                        # adds basal_area (m2/ha), trees_per_ha and trees to each plot
    path: trees.xlsx
    diameter: dbh
    subplots:                   # nested: larger trees were tallied on more ground
      - {min_diameter: 2.5, area: 200}
      - {min_diameter: 12.7, area: 1000}
      - {min_diameter: 80, area: 10000}

grid: {resolution: 100, boundary: forest.shp}

covariates:
  land: {kind: terrain, path: dem.tif, features: [elevation, slope, aspect_rc, aspect_rs]}
  tm: {kind: landsat, path: landsat_scene/, features: [nir_red, swir1_nir, swir1_swir2]}

models:
  regression:
    family: linear
    response: basal_area
    predictors: &all [land, tm]
    selection: backward
  kriging: {family: kriging, response: basal_area, predictors: *all}
  most_similar: {family: msn, response: [basal_area, trees_per_ha], predictors: *all}
  lattice:                      # needs plots on a square lattice
    family: lattice
    response: basal_area
    predictors: *all
    scheme: 2b
  zero_inflated:                # for a response with many zeros, on that lattice
    family: lattice_zero_inflated
    response: basal_area
    positive: gamma
  hurdle:                       # its Bayesian counterpart, which needs no lattice
    family: hurdle
    response: basal_area
    positive: gamma
    predictors: *all

validation: {folds: 10}
areas: {path: watersheds.gpkg, id: watershed}   # totals come from the Bayesian model
