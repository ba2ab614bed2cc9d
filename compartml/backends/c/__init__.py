"""The C back end: a program printed into the templates of `codegen/c`."""
