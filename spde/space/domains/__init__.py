"""Domains other than boxes. Their eigenfunctions stand in one list, by rising eigenvalue."""
