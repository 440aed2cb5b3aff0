"""Tables in and out: arrays, frames, Parquet, LIBSVM, delimited text and archives."""
