"""Write, compile, cache and call LLVM functions. Nothing here knows about control problems."""
