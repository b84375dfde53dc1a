"""Live radios on several computers. docs/hosts.md describes the exchange between them.

On each computer an agent reads the radios and keeps their latest samples (`agent`, `partial`).
The command learns only which samples exist (`source`), orders partial sums and adds them
(`combiner`). Dask starts the agents (`cluster`), and all else goes over ZeroMQ (`wire`).
"""
