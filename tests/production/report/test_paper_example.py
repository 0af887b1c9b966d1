from experiments import paper_example


def test_the_script_gives_the_documented_error_and_both_figures(tmp_path, capsys):
    paper_example.main(tmp_path)
    out = capsys.readouterr().out
    assert "-0.0907% -0.0907%" in out
    assert "0.58020  1.07268  0.65036" in out
    assert sorted(p.name for p in tmp_path.iterdir()) == [
        "paper-error.png",
        "paper-utilisation.png",
    ]
