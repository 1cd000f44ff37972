import com.siemens.ct.exi.core.EXIFactory;
import com.siemens.ct.exi.core.EncodingOptions;
import com.siemens.ct.exi.core.grammars.Grammars;
import com.siemens.ct.exi.core.helpers.DefaultEXIFactory;
import com.siemens.ct.exi.grammars.GrammarFactory;
import com.siemens.ct.exi.main.api.sax.EXIResult;
import java.io.*;
import java.util.HexFormat;
import javax.xml.parsers.SAXParserFactory;
import org.xml.sax.*;

/** Arguments: an XSD and its schemaId. Each input line is XML in hex; each output line, EXI. */
public class ExiOracle {
    public static void main(String[] arguments) throws Exception {
        Grammars grammars = GrammarFactory.newInstance().createGrammars(arguments[0]);
        grammars.setSchemaId(arguments[1]);
        EXIFactory factory = DefaultEXIFactory.newInstance();
        factory.setGrammars(grammars);
        factory.getEncodingOptions().setOption(EncodingOptions.INCLUDE_OPTIONS);
        factory.getEncodingOptions().setOption(EncodingOptions.INCLUDE_SCHEMA_ID);
        SAXParserFactory parsers = SAXParserFactory.newDefaultNSInstance();
        XMLReader reader = parsers.newSAXParser().getXMLReader();
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
        for (String line; (line = input.readLine()) != null; ) {
            ByteArrayOutputStream stream = new ByteArrayOutputStream();
            EXIResult result = new EXIResult(factory);
            result.setOutputStream(stream);
            reader.setContentHandler(result.getHandler());
            reader.parse(new InputSource(new ByteArrayInputStream(HexFormat.of().parseHex(line))));
            System.out.println(HexFormat.of().formatHex(stream.toByteArray()));
        }
    }
}
