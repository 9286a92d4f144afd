"""What a fit returns: estimates, inference, diagnostics, summaries, pictures and files."""
