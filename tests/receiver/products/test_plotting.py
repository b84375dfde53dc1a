from receiver.products.plotting import drawable


def test_a_name_keeps_the_letters_that_the_font_has():
    assert drawable("лъч β-2 é −3°") == "лъч β-2 é −3°"
    assert drawable("光束\n1") == "???1"
