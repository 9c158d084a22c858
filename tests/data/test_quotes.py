import datetime

import pytest

import robustopt as ro
from robustopt.payoffs import call, put

pytestmark = pytest.mark.filterwarnings("error")

EXPECTED = [ro.Quote(call(95), 6.5, 7), ro.Quote(put(95), 0, 1.25)]
WIDE = "strike,call_bid,call_ask,put_bid,put_ask|"
CONTRACTS = "contractSymbol,strike,bid,ask|X210618C00095000,95,6.5,7|X210618P00095000,95,0,1.25"
WEB = "Contract Name\tLast Trade Date (EDT)\tStrike\tLast Price\tBid\tAsk\t% Change"


def described(quotes):
    return [(q.payoff([90.0, 100.0]).tolist(), q.bid, q.ask) for q in quotes]


@pytest.mark.parametrize(
    "text",
    [
        WIDE + "95,6.5,7,0,1.25",
        "Put Ask;Put Bid;Strike Price;Call Ask;Call Bid|1,25;-;95,00;7,00;6,50",
        "X,Last: 101|Expiration Date,Calls,Bid,Ask,Strike,Puts,Bid,Ask|"
        "Fri Jun 18 2021,a,6.5,7,95,b,0,1.25",
        "Puts,,,Calls,|Bid,Ask,Strike,Bid,Ask|0,1.25,95,6.5,7",
        "type,strike,bid,ask|P,95,0,1.25|C,95,6.5,7",
        CONTRACTS,
        ",contractSymbol,strike,bid,ask|0,X210618C00095000,95,6.5,7|0,X210618P00095000,95,,1.25",
        f"Calls|{WEB}|a\t5/13/2021 3:59 PM\t95.00\t6.7\t6.50\t7.00\t+1%||"
        f"Puts|{WEB}|b\t5/13/2021 3:59 PM\t95.00\t1.1\t-\t1.25\t-",
    ],
)
def test_layouts(write, text):
    assert described(ro.read_quotes(write(text))) == described(EXPECTED)


def test_an_option_without_a_quote_is_reported(write):
    with pytest.warns(ro.RobustOptWarning, match="call 90.*put 90"):
        quotes = ro.read_quotes(write(WIDE + "90,0,0,,|95,6.5,7,0,1.25"))
    assert described(quotes) == described(EXPECTED)


@pytest.mark.parametrize("expiry", ["2021-06-18", "18 June 2021", datetime.date(2021, 6, 18)])
def test_one_of_several_expiries_must_be_chosen(write, expiry):
    path = write(CONTRACTS + "|X210716C00095000,95,8,9")
    with pytest.raises(ro.InputError, match=r"2021-06-18', '2021-07-16.*expiry="):
        ro.read_quotes(path)
    with pytest.raises(ro.InputError, match="no expiry '2021-06-19'"):
        ro.read_quotes(path, expiry="2021-06-19")
    assert described(ro.read_quotes(path, expiry=expiry)) == described(EXPECTED)


def test_one_of_several_roots_must_be_chosen(write):
    path = write(CONTRACTS + "|XW210618C00090000,90,11,12")
    with pytest.raises(ro.InputError, match="symbol="):
        ro.read_quotes(path)
    assert described(ro.read_quotes(path, symbol="X")) == described(EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Date,Close|2021-05-12,5", "no header with a strike"),
        (WIDE, "no rows"),
        (WIDE + "95,0,0,0,0", "no option with an ask"),
        (WIDE + "95,7.5,7,0,1", "line 2: the call at 95.*bid <= ask"),
        (WIDE + ",6,7,0,1", "needs a strike"),
        (WIDE + "95,six,7,0,1", "line 2, column 'bid'"),
        (WIDE + "1,095,6,7,0,1", "6 cells"),
        (WIDE + "95,6,7,0,1|95,6,8,0,2", "line 3.*quoted differently"),
        ("strike,bid,ask|95,6,7", "a call or a put"),
        ("bid,ask,strike,bid,ask|6,7,95,0,1", "calls from the puts"),
    ],
)
def test_a_damaged_chain_is_refused(write, text, message):
    with pytest.raises(ro.InputError, match=message):
        ro.read_quotes(write(text))
