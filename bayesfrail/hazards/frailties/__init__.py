"""Frailty distributions, a file each: how people who look alike differ in their risk of death."""
