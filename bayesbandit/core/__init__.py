"""What every part of the package uses: errors, limits, files, random draws and compiling."""
