site_name: jaxcomp
use_directory_urls: false
exclude_docs: hooks/
extra_css: [style.css]
hooks: [docs/hooks/pages.py, docs/hooks/reference.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks/docstrings.py]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            # Whatever the reference shows is kept for good, so internal members stay out.
            filters: ["!^_", "!^(coarsen|linearize|nonconvex|smooth_with_aux|zero)$"]
            inherited_members: [decision_function, fit, predict, predict_log_proba, predict_proba]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            line_length: 88

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Jobs:
      - jobs/regression.md
      - jobs/batch.md
      - jobs/layer.md
      - jobs/tuning.md
      - jobs/image.md
      - jobs/portfolio.md
      - jobs/control.md
      - notebooks.md
  - Guides:
      - lasso.md
      - glm.md
      - penalties.md
      - sums.md
      - methods.md
      - stopping.md
      - seeing.md
      - derivatives.md
      - compilation.md
      - accelerators.md
      - optax.md
      - sklearn.md
      - jaxopt.md
  - Reference:
      - api.md
      - reference/solvers.md
      - reference/results.md
      - reference/methods.md
      - reference/prox.md
      - reference/losses.md
      - reference/optax.md
      - reference/sklearn.md
      - reference/plot.md
      - reference/problems.md
  - Background:
      - design.md
      - benchmarks.md
      - estimates.md
      - paper.md
      - paper-tables.md
      - changelog.md
      - contributing.md
