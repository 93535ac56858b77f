"""What lies behind `kikitori.io.audio`: containers, decoders, commands and temporary files."""
