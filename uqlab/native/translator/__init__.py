"""The solvers' Python into LLVM IR. `docs/architecture.md` says which Python that is."""
