"""The methods of published studies, built on models, fits and laws."""
