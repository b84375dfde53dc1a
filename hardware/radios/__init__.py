"""Real radios as one source, `stream.RadioSource`. What is common to all drivers belongs here.

In each radio's own process, `worker` reads its adapter (soapy/ or iio/) into the shared `ring`.
In the program, `group` controls the radios, and `merge` joins the samples in their `reports`.
"""
