"""The public model classes, which read the data and pass it on to `dynrd.fitting`."""
