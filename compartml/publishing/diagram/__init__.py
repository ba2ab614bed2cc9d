"""The flow diagram: `graph` says what is in it, `placement` and `routing` where, `drawing` and `dot` how."""
