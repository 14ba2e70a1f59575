"""One function over many members: in chunks, on all cores, devices and hosts.

From the top down:

    ensemble    the entry point, which chooses between the next two
    eager       on plain arrays: one compiled chunk, which `threads` run over the batch
    staged      under a transformation: a compiled loop over the chunks
    member      the function that each member runs, and the batch of their arguments
    devices     meshes, and arrays that span them

`_compile.chunks` says how large a chunk is, and how a batch is cut and joined.
"""
