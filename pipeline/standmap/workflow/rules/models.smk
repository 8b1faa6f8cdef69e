rule fit_model:
    """models/<model>/posterior.nc and parameters.csv"""
    input: steps.inputs("fit")
    output: "records/fit/{name}.json"
    params: settings=steps.settings("fit")
    log: "logs/fit/{name}.log"
    threads: steps.threads("fit")
    resources: mem_mb=steps.memory("fit")
    run: steps.run("fit", wildcards, threads)


rule validate_model:
    """validation/<model>.csv"""
    input: steps.inputs("validate")
    output: "records/validate/{name}.json"
    params: settings=steps.settings("validate")
    log: "logs/validate/{name}.log"
    threads: steps.threads("validate")
    resources: mem_mb=steps.memory("validate")
    run: steps.run("validate", wildcards, threads)


checkpoint compare_models:
    """validation/scores.csv. With `maps.models: best` it decides which maps are made."""
    input: steps.inputs("scores")
    output: "records/scores.json"
    params: settings=steps.settings("scores")
    log: "logs/scores.log"
    threads: steps.threads("scores")
    resources: mem_mb=steps.memory("scores")
    run: steps.run("scores", wildcards, threads)
