"""Discretisations and wavespeed models. The plugin never imports these."""
