"""What column headers mean, in the languages of the main markets."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

LONGEST = 200  # a longer cell is prose, on which the patterns here would be slow


@lru_cache(maxsize=2**15)
def key(header: str) -> str:
    """A header without case, accents, spaces or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", header).casefold()))


def keys(words: str) -> tuple[str, ...]:
    return tuple(key(word) for word in words.split())


DATE = keys("""
    date dates datetime day tradedate tradingdate tradingday pricedate asofdate asof navdate effectivedate
    observationdate datadate caldt dlycaldt mthcaldt trddt dt dtyyyymmdd yyyymmdd yyyymm timestamp opentime
    datum handelstag stichtag fecha data dato päivämäärä tarih tanggal ngày дата التاريخ séance 日期
    交易日期 交易日 净值日期 年月日 日付 날짜 일자 time 时间 時間 zeit period week month quarter year monat
    jahr mois
""")
DATE_PARTS = (keys("year jahr année año 年"), keys("month monat mois mes 月"), keys("day tag jour día 日"))
CALENDAR = frozenset(sum(DATE_PARTS, DATE) + keys("weekday dayofweek weeknumber qtr quartal woche"))
# From most to least sure to identify an asset.
TICKER = keys("""
    permno ticker tickers symbol symbols tickersymbol stocksymbol tscode code stockcode seccode stkcd
    windcode orderbookid ric tic sym símbolo symbole simbolo código codneg kürzel тикер secid 代码 股票代码
    证券代码 基金代码 代碼 股票代號 證券代號 コード 銘柄コード 종목코드 isin wkn cusip sedol gvkey asset
    assetid security securityid instrument stock fund id identifier
""")
# Codes that are whole numbers, and so would pass for prices.
IDENTIFIER = keys("""
    permno permco gvkey cusip ncusip sedol wkn valoren cik conid secid assetid securityid id identifier code
    stockcode seccode stkcd schemecode scripcode sccode siccd sic naics exchcd shrcd 代码 股票代码 证券代码
    基金代码 代碼 股票代號 證券代號 コード 銘柄コード 종목코드
""")
# What one ticker may have several of, each with prices of its own.
SERIES = keys("series sctysrs iid shareclass expiry expirydate expirydt")
VENUE = keys("exchange market mic venue board currency")
TIME = keys("time zeit uhrzeit heure hora 时间 時間 時刻 시간")
NAME = keys("""
    name company companyname nom nombre nome naam aktie wertpapier 名称 股票名称 证券简称 名稱 銘柄名 종목명
""")
DESCRIPTION = keys("""
    description securitydescription securityname investmentname holdingname instrumentname stockname
    fundname schemename issuer issuername holding holdings investment product produkt bezeichnung libellé
""")

ADJUSTED = keys("""
    adjclose adjustedclose adjustmentclose adjprcwd closeadj closeadjusted adjusted adjcloseprice
    adjustedcloseprice adjclosingprice adjustedclosingprice adjprice adjustedprice priceadjusted
    totalreturnindex totreturnindexgrossdvds closehfq closeqfq hfqclose qfqclose adjnav
    bereinigterschlusskurs schlusskursbereinigt adjschluss adjschlusskurs bereinigterschluss bereinigterkurs
    clôtureajustée coursajusté coursdeclôtureajusté cierreajustado cierreajus precioajustado
    preciodecierreajustado fechamentoajustado chiusuraaggiustata chiusurarettificata aangepasteslotkoers
    后复权收盘价 前复权收盘价 复权收盘价 收盘价后复权 收盘价前复权 后复权价 前复权价 复权价 复权净值
    复权单位净值 调整后收盘价 調整後收盤價 還原收盤價 經調整收市價 調整後終値 修正後終値 終値調整 수정종가
    수정주가
""")
CLOSE = keys("""
    close closelast closeprice closingprice closing priceclose pxlast officialclose prccd prccm prc dlyprc
    mthprc clsprc clspric schlusskurs schluss schlusspreis clôture clot coursdeclôture cierre preciodecierre
    chiusura prezzodichiusura fechamento preçodefechamento slotkoers slot zamknięcie kurszamknięcia
    stängningskurs slutkurs sluttkurs lukkekurs päätöskurssi kapanış закрытие ценазакрытия 收盘 收盘价 收盤
    收盤價 收市 收市價 終値 종가
""")
PRICE = keys("""
    price prices lastprice midprice lasttrade settle settlement settlementprice netassetvalue unitprice
    shareprice kurs preis zuletzt letzter cours dernier prix precio último prezzo preço cotação koers
    laatste ostatnio senaste şimdi terakhir цена 价格 最新价 单位净值 價格 基準価額 株価 현재가 ltp last nav
    px value wert valeur valor
""")
RETURN = keys("""
    totalreturn return returns simplereturn dailyreturn weeklyreturn monthlyreturn ret dlyret mthret retx
    rendite rendement rendimiento rentabilidad rendimento retorno 收益率 收益 回报率 報酬率 リターン 수익률
    pctchange value
""")
# MU and ALPHA are also tickers, so these name a field only where the assets are named elsewhere.
FORECAST = keys("""
    forecast forecasts expectedreturn predictedreturn prediction predicted pred expected alpha signal mu mean
    score prognose prévision 预测 预期收益率
""")
PERCENT_RETURN = keys("pctchg pchange changepercent changepct returnpct 涨跌幅 漲跌幅 日增长率 騰落率 등락률")
VOLUME = keys("""
    volume volumen volumi wolumen volym umsatz stücke stuecke turnover объём hacim 成交量 成交额 成交金额
    出来高 거래량
""")
TRADED = VOLUME + keys("vol adjvolume pxvolume dlyvol cshtrd tottrdqty totaltradedquantity sharestraded")
OTHER = VOLUME + keys("""
    open high low vol bidprice askprice openingprice highestprice lowestprice averageprice openprice
    highprice lowprice adjopen adjhigh adjlow adjvolume pxopen pxhigh pxlow pxvolume bid ask vwap change
    preclose prevclose previousclose amount dividend dividends stocksplits capitalgains marketcap currency
    openint erster eröffnung hoch tief ouverture ouv haut bas plushaut plusbas apertura máximo mínimo
    massimo abertura máxima mínima otwarcie najwyższy najniższy открытие макс мин 开盘 开盘价 最高 最高价
    最低 最低价 前收盘 開盤價 最高價 最低價 始値 高値 安値 시가 고가 저가
""")
FACTOR = re.compile(r"factor|fac(pr|shr)|ajex|split(coefficient|ratio)|因子")  # anywhere in a key
# Best first.
VALUES = {"prices": ADJUSTED + CLOSE + PRICE, "returns": RETURN + PERCENT_RETURN}
VALUES["forecasts"] = FORECAST + VALUES["returns"]
FIELDS = frozenset(VALUES["prices"] + VALUES["returns"] + OTHER)
# Assets have these names too, so one of them alone does not show that the columns are fields.
ALSO_NAMES = frozenset(keys("last nav px value wert valeur valor ret prc ltp slot"))
SURE_VALUES = frozenset(VALUES["prices"] + VALUES["returns"]) - ALSO_NAMES
KNOWN = FIELDS | frozenset(DATE + TICKER + NAME)
_DECORATED = KNOWN | frozenset(FORECAST)

# The columns of a holdings file, best first.
WEIGHT = keys("""
    weight weights weighting portfolioweight fundweight indexweight benchmarkweight currentweight
    holdingweight marketvalueweight allocation gewichtung gewicht poids pondération peso ponderación weging
    vikt 权重 權重 比重 占净值比例 持仓占比 構成比 組入比率 비중
""")
# After a percent sign or "percent of", these name a weight too.
WHOLE = WEIGHT + keys("""
    account acct portfolio netassets totalnetassets assets nav fund funds etf index total holding holdings
    marketvalue value depot anteil share
""")
WORTH = keys("""
    marketvaluebase basemarketvalue valuebase marketvalue currentvalue currentmarketvalue mktval mktvalue
    marketval positionvalue totalvalue holdingvalue holdingsvalue endingvalue curval presentvalue value
    valuation fairvalue marktwert kurswert wert valeur valorisation valeurdemarché valor valordemercado
    valore wartość controvalore waarde marktwaarde värde marknadsvärde
    市值 最新市值 持仓市值 参考市值 評価額 時価評価額 평가금액 balance amount equity
""")
SHARES = keys("""
    shares quantity qty sharesheld quantityheld unitsheld units numberofshares noofshares sharequantity
    sharecount sharesowned sharespar sharesparvalue parvalue position pos holding holdings stück stücke
    stückzahl anzahl bestand menge nominale nominal stücknominale quantité cantidad quantità quantidade aantal
    antal 数量 持仓数量 股票余额 证券数量 持股数 股數 保有数量 保有株数 株数 수량 보유수량 amount
""")
QUOTE = keys("currentprice marketprice mktprice markprice mark aktuellerkurs 市价 現在値") + tuple(
    name for name in CLOSE + PRICE if name not in WORTH
)
CLASS = keys("""
    assetclass assetcategory assettype securitytype instrumenttype investmenttype holdingtype producttype
    anlageklasse class category type
""")
LISTED = frozenset(DATE + TICKER + NAME + DESCRIPTION + WEIGHT + WORTH + SHARES + QUOTE + CLASS) - set(
    keys("stock fund equity asset security holding holdings value index day week month quarter year")
)

CURRENCIES = (
    "USD|EUR|GB[PpX]|JPY|CNY|RMB|CHF|CAD|AUD|NZD|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|HUF|BRL"
    "|MXN|ZAR|TRY|RUB|TWD|ILS|ILA|ZA[Cc]"
)
# Hundredths of a currency, as a header or a cell marks them.
MINOR_UNITS = r"GBp|GBX|ZA[Cc]|\bILA\b|\bUSX\b|¢|(?i:(?<![a-z])(pence|cents|agorot)\b)|[(\[][pc][)\]]|\s[pc]$"
# Numbering before a header and units after it: "5. adjusted close", "Close (USD)", "Kurs in EUR".
_DECORATION = re.compile(
    rf"^\d+\.\s+|\s*[(\[（][^()\[\]]*[)\]）]\W*$|(\s+in)?[\s_]+({CURRENCIES})$", re.IGNORECASE
)
_UNSEEN = re.compile(r"[\s\u200b-\u200f\ufeff]")
_SEPARATOR = re.compile(r"[\s._:|/,-]+")


@lru_cache(maxsize=2**15)
def word(header: str) -> str:
    """The known word that a header is, or else its key."""
    whole = key(header)
    if whole in KNOWN or len(header) > LONGEST:
        return whole
    bare = key(_DECORATION.sub("", header))
    if (
        bare in CLOSE + PRICE
        and re.search("adj|ajus|berein|复权", whole)
        and not re.search("unadj|unber|不复权", whole)
    ):
        return ADJUSTED[0]
    return bare if bare in _DECORATED else whole


def ticker_rank(header: str) -> float | None:
    """How surely a column identifies assets, surest first; None if its header does not say that it does."""
    known = word(header)
    if known in TICKER + NAME:
        return (TICKER + NAME).index(known)
    if len(header) < 30 and re.search(r"^(ticker|symbol)|(ticker|symbol)$|^epic$", known):
        return TICKER.index("tscode") - 0.5
    if len(header) < 30 and re.search(r"^(isin|cusip)|(isin|cusip|code|instrument|identifier)$", known):
        return len(TICKER) - 0.5
    return len(TICKER + NAME) if known in DESCRIPTION else None


def spellings(header: str) -> list[str]:
    """The keys of a header whole, without its unit, and of what it explains in brackets."""
    header = header[:LONGEST]
    explained = re.findall(r"\(([^()]{5,})\)", header)
    return [key(text) for text in (header, _DECORATION.sub("", header), *explained)]


def value_word(header: str) -> str:
    """As `word`, for a column known to be one asset's: any other name for an adjusted close counts too."""
    known = word(header)
    is_close = re.search("clos|schluss|cierre|收盘", known) and not re.search(
        "pre|unadj|nonadj|不复权", known
    )
    return ADJUSTED[-1] if known not in KNOWN and is_close and re.search("adj|复权", known) else known


def is_blank(header: str) -> bool:
    """Empty, or the name that pandas or R gives to an empty header."""
    return not header or bool(re.fullmatch(r"Unnamed: \d+(_level_\d)?|\.\.\.\d+|__index_level_\d__", header))


def split_header(header: str) -> tuple[str, str] | None:
    """The asset and field of a header that joins them, such as "AAPL.Adjusted" or "Close_BRK-B"."""
    if len(header) > LONGEST:
        return None
    text = re.sub(r"[()\[\]'\"]", " ", header).strip()
    splits = []
    for cut in _SEPARATOR.finditer(text):
        left, right = text[: cut.start()], text[cut.end() :]
        splits += [(name, field) for name, field in ((left, right), (right, left)) if key(field) in FIELDS]
    # The longest field, so that "Adj Close" beats "Close"; but LOW and OPEN are tickers.
    return max(splits, key=lambda split: (split[1] not in ("LOW", "OPEN"), len(split[1])), default=None)


def doubt_spellings(names: Iterable[str], what: str = "tickers") -> list[str]:
    """A notice of names that differ only in letter case, spacing or Unicode form."""
    forms: dict[str, list[str]] = {}
    for name in names:
        plain = _UNSEEN.sub("", unicodedata.normalize("NFKC", name))
        forms.setdefault(plain.casefold(), []).append(name)
    alike = []
    for same in (same for same in forms.values() if len(same) > 1):
        look_the_same = len({unicodedata.normalize("NFC", name) for name in same}) < len(same)
        alike.append(" and ".join(map(ascii if look_the_same else repr, same)))
    if not alike:
        return []
    return [
        f"These {what} differ only in letter case, spacing or Unicode form, and are kept apart: "
        f"{'; '.join(alike[:6])}{' and more' * (len(alike) > 6)}. If they are the same, spell them alike."
    ]


def clean_text(cell: str) -> str:
    """A cell without padding, or the marks that make a spreadsheet keep it as text."""
    text = cell.strip().strip("\ufeff\u200b\u200e\u200f").strip()
    if len(text) > 2 and text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    if "'" in text:
        text = re.sub(r"(?<=[;\t\r\n])'(?=[=+\-@＝＋－＠])", "", text)
    return text[1:].removesuffix("'") if text.startswith("'") else text
