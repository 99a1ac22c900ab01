"""Exact sampling by circulant embedding."""
