site_name: torchmemq
use_directory_urls: false
theme:
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, {toc: {permalink: true, toc_depth: 3}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Contents and terms: README.md
  - Tutorials: [tutorial.md, own-rule.md]
  - How to: [module.md, offline.md, leader.md, own-problems.md, own-parts.md, handover.md, logs.md, runs.md]
  - Reference: [settings.md, problems.md, api.md, architecture.md]
  - Methods: [paper.md, method.md, algorithms.md]
  - Results: [results/claims.md, results/one-agent.md, results/teams.md, results/handover.md, results/performance.md]
