"""What every layer uses: types, arithmetic on pytrees, and checks of arguments."""
