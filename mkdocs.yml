site_name: hybjax
site_description: Simulate and differentiate hybrid dynamical systems in JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

extra_css: [site.css]

nav:
  - index.md
  - Start: [tutorial.md, recipes.md, migrating.md, comparison.md]
  - Simulation: [concepts.md, schedules.md, contacts.md, robots.md, parts.md, events.md, derivatives.md, results.md, models.md, plots.md]
  - Analysis: [orbits.md, bifurcations.md, shooting.md, attractors.md, tuning.md]
  - Scale: [transformations.md, ensembles.md, backends.md, gpus.md, speed.md]
  # `make docs` writes these from notebooks/.
  - Notebooks:
      - notebooks/1_the_paper.md
      - notebooks/2_gradients_and_tuning.md
      - notebooks/3_walker_ensembles.md
      - notebooks/4_your_own_system.md
      - notebooks/5_designing_a_gait.md
      - notebooks/6_a_quadruped_jumps.md
  - Reference: [api.md, glossary.md, mathematics.md, architecture.md]

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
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
            docstring_options:
              # Types are in the signatures, and one entry may describe several arguments.
              warn_missing_types: false
              warn_unknown_params: false
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
