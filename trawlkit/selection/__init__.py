"""Choosing a model for data: at a glance in `quick`, and by fitting many in `search`."""
