"""Tables in and out: arrays, frames, Parquet, LIBSVM, delimited text and archives.

`files.open_source` turns a path or a frame into a `Source`, which gives the table's columns in
chunks of bounded size. Each format has a `Source` of its own.
"""
