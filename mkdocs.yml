site_name: gradmatch
site_description: Find out what drives a series of population counts.
strict: true
use_directory_urls: false  # so that the site opens from a folder, with no server

theme:
  name: readthedocs
  highlightjs: false  # it would need the network
  navigation_depth: 2
extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            inherited_members: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Start here:
      - Home: index.md
      - Which method: choosing.md
      - A first look: look.md
  - One dense series:
      - "Worked case: flies": tutorial.md
      - Rate curves: rates.md
      - Refined curves: refinement.md
      - Sampling error: simex.md
      - Comparing models: likelihood.md
      - Stochastic models: stochastic.md
      - Gaps and seasons: ricker.md
      - Abundance classes: binned.md
  - Yearly counts:
      - "Worked case: deer": census.md
      - Maps: maps.md
      - Weather and density: surfaces.md
      - Trends (MARSS): marss.md
      - Simple models: arma.md
  - Several species:
      - "Worked case: Paramecium": gause.md
      - Systems: systems.md
      - The model file: model-file.md
      - Events and totals: events.md
      - How a system is fitted: system-method.md
      - Equilibria and thresholds: stability.md
      - Comparing systems: comparing-systems.md
      - Interactions (MARSS): interactions.md
      - Writing a MARSS model: marss-models.md
  - Many sites or jars:
      - "Worked case: whinchats": monitoring.md
      - Populations that differ: groups.md
      - Treatments: treatments.md
      - Growth rate against dose: plates.md
      - Every species at once: each.md
  - With any kind of data:
      - Checking a model: checking.md
      - Checks of real series: rotifers.md
      - Derived quantities: derived.md
      - A system's posterior: posterior.md
      - Forecasts: forecasts.md
      - Figures for a paper: figures.md
      - The methods paragraph: methods.md
      - Simulation studies: studies.md
  - Look it up:
      - Files: files.md
      - Glossary: glossary.md
      - Commands and names: reference.md
      - API: api.md
      - Upgrading: upgrading.md
  - Accuracy and speed:
      - Overview: performance.md
      - Rate curves: performance/rates.md
      - Refined curves: performance/refinement.md
      - SIMEX: performance/simex.md
      - Likelihood fits: performance/likelihood.md
      - Field series: performance/field.md
      - Systems: performance/systems.md
      - Checks and advice: performance/checks.md
      - Maps and censuses: performance/maps.md
      - Events and totals: performance/events.md
      - Comparing systems: performance/comparisons.md
      - A system's posterior: performance/posterior.md
      - Profiles, strengths and thresholds: performance/reporting.md
      - Monitoring schemes: performance/monitoring.md
      - Populations that differ: performance/groups.md
      - Treatments and new groups: performance/treatments.md
      - MARSS: performance/marss.md
      - Forecasts: performance/forecasts.md
      - Warnings about a table: performance/inputs.md
      - The first run: performance/start.md
  - For developers:
      - Architecture: architecture.md
      - The engine: engine.md
