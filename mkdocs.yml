site_name: fire_is
site_description: Importance weights, integrals and evidence from draws of unknown density
use_directory_urls: false  # so that the site can be read from disk

theme:
  name: readthedocs
  navigation_depth: 2
  highlightjs: false  # it needs a network; Pygments colours the code at build time

extra_css: [style.css]
hooks: [docs/tools/site_pages.py]  # adds index.md, from the README, and the notebooks
exclude_docs: /tools/

nav:
  - Home: index.md
  - Getting started: start.md
  - The method: method.md
  - With gradients: hamiltonian.md
  - The searches: search.md
  - Standard errors: errors.md
  - Guides:
      - Change a prior: guides/prior_and_bayes_factor.md
      - Try many priors: guides/prior_sensitivity.md
      - Add data: guides/add_data.md
      - Add a planet: guides/new_parameters.md
      - Grow a hierarchical model: guides/hierarchy.md
      - Change a prior in Stan: guides/stan.md
      - Mend stuck walkers or a short run: guides/stuck_walkers.md
      - Make a variational fit exact: guides/variational.md
      - Add a measurement to a published chain: guides/published_chain.md
      - Combine two surveys: guides/two_surveys.md
      - Cross-validate where k is too high: guides/cross_validate.md
      - Compare two forecasts: guides/compare_forecasts.md
      - Compare models: guides/compare_models.md
      - Use a slow likelihood on a cluster: guides/cluster.md
      - Do a hard integral: guides/hard_integral.md
      - Find a failure probability: guides/failure_probability.md
      - Integrate a sensor log: guides/cleaning_robot.md
      - Correct covariate shift: guides/covariate_shift.md
  - The calls:
      - correct: correct.md
      - reweight: routes.md
      - loo: loo.md
      - sweep and lfo: sweeps.md
      - fit_density and combine: densities.md
      - integrate and probability: integrals.md
      - integrate, from readings: integration.md
      - FIRE: fire.md
      - The paper's estimator: paper.md
      - Reading the diagnostics: diagnostics.md
      - Limits: limits.md
      - API reference: api.md
  - In and out:
      - Draws: inputs.md
      - Names and labels: names.md
      - Chain files: files.md
      - The stored log density: stored.md
      - Targets and integrands: targets.md
      - PyMC, Bambi and NumPyro models: models.md
      - Stan programs: stan.md
      - Nested samplers' priors, bilby and Cobaya: priors.md
      - Pools and progress: pools.md
      - Plots, ArviZ and GetDist: outputs.md
      - Saved results and checkpoints: saving.md
  - Development:
      - Architecture: architecture.md
      - Testing and building: development.md
  - Benchmarks:
      - Overview: benchmarks/index.md
      - Corrections: benchmarks/corrections.md
      - Models: benchmarks/models.md
      - Stan: benchmarks/stan.md
      - Cross-validation: benchmarks/folds.md
      - Sweeps and forecasts: benchmarks/sweeps.md
      - Updates: benchmarks/updates.md
      - Speed: benchmarks/speed.md
      - Accuracy: benchmarks/accuracy.md
      - Trust: benchmarks/trust.md
      - Integrals and rare events: benchmarks/integrals.md
      - Integrating readings: benchmarks/integration.md
      - Density ratios: benchmarks/ratio.md
      - The paper's experiments: benchmarks/paper.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight:
      noclasses: true
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            filters: ["!^_"]
