site_name: jaxcoco
strict: true
use_directory_urls: false  # so that the site also opens from a folder
hooks: [docs/hooks.py]
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 3, slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/signatures.py]
            merge_init_into_class: true
            separate_signature: true
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_", "!^tree_"]
            docstring_section_style: list
            docstring_options: {warnings: false}  # the tests hold the docstrings to the signatures
nav:
  - Overview: index.md
  - getting-started.md
  - Guides:
      - guides/problem.md
      - guides/data.md
      - guides/choosing.md
      - guides/rule.md
      - guides/budgets.md
      - guides/models.md
      - guides/scale.md
      - guides/live.md
  - Reference:
      - reference/api.md
      - reference/results.md
      - reference/plots.md
      - reference/command-line.md
      - reference/comparator.md
      - reference/domains.md
      - reference/catalogue.md
      - reference/tables.md
      - reference/studies.md
      - reference/models.md
      - reference/engines.md
      - reference/limits.md
      - reference/formats.md
      - reference/faq.md
  - theory.md
  - Developing:
      - developing/layout.md
      - developing/compiler.md
      - developing/speed.md
      - developing/scores.md
