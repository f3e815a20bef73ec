"""The client's loops over images and models. They see the visibilities only through `Data`."""
