"""From parameters to what users publish: life expectancy, gaps and their intervals."""
