# The probability of each forest type across a state (Finley, Banerjee and McRoberts 2009).
# A template: copy it beside your data, and change the paths and column names.
name: forest_types
seed: 1

plots:
  path: plots.csv
  id: CN                        # long ids stay text
  x: LON
  y: LAT
  crs: EPSG:4269
  footprint: fia                # covariates are averaged over the four subplots
  filter: PLOT_STATUS_CD = 1 and INVYR >= 2015

grid:
  crs: EPSG:5070                # plots in degrees need a projected CRS here
  resolution: 250
  boundary: state.gpkg
  mask: forest.tif              # 0 where there is no forest

covariates:
  rain: {kind: prism, path: prism_ppt_us_30s_2020_avg_30y.zip}
  cold: {kind: prism, path: prism_tmin_us_30s_2020_avg_30y.zip}
  drainage: {kind: raster, path: soil_drainage.tif}

models:
  nonspatial: &types
    family: multinomial
    response: forest_type       # a column of class names or codes
    predictors: [rain, cold, drainage]
    varying: []
  svi:
    <<: *types                  # the same keys, except for those below
    varying: [intercept]
    process: knots              # a predictive process
    knots: 200
  svc:
    <<: *types
    varying: all
    process: knots
    knots: 200
  neighbours:                   # a baseline to beat
    family: knn
    response: forest_type
    predictors: [rain, cold, drainage]

validation: {folds: 5}
maps: {models: best}
areas: {path: counties.gpkg, id: county}    # the area of each type, by county
