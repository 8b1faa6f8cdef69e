# snakemake --cores 2 [--configfile SITE.yaml] [--config output=DIR]
# The rules are in the package, where `standmap run` finds them too.

from standmap.workflow.launch import SNAKEFILE, enter_site, finish_site


workdir: enter_site(workflow, default=Path(workflow.basedir, "configs", "demo.yaml"))


include: SNAKEFILE


workflow.default_target = "all"  # Snakemake looks for none in an included file


onsuccess:
    finish_site()
