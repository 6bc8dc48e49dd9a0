"""The selectors: each is a function marked `@built_in`, whose keyword arguments are its options."""
